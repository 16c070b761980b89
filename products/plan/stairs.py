def with_stairs(floors, group, links):
    return floors
