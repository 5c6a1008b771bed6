"""Reading right-hand sides and writing solutions, and converting between the users' order and units and a solve's.

It may import `operators` and the layers below it.
"""
