"""Tables that go with a graph, such as right-hand sides, pairs, terminals and points."""
