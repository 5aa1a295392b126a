"""`DiffusionBridge`: the law of a target, given a source, a condition, both or neither."""
