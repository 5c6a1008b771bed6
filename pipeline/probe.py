class Probe:
    def __init__(self, *a):
        pass

    def is_easy(self, level, depth):
        return False
