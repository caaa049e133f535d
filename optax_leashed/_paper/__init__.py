"""The paper's algorithms, one a file, each with its theorem, and the parts that extend them.

1 `coin_betting`, 2 `remove_hints`, 3 `leash`, 4 `dimension_free`, 5 `online_newton`, 6 `unit_ball`.
"""
