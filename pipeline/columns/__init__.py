"""Sources of right-hand sides and sinks of solutions, and the way between the users' rows and units and a solve's.

It may import `operators` and the layers below it.
"""
