# A built-in site: a hall, with the array on a short wall. Use it with system.plane=yz to face the array into it.
defaults: [paper, _self_]

room:
  size: [12, 8, 3.5]  # metres
  transmitter: [0.3, 3.4, 2.6]
  receivers: [[2, 0.5, 0.8], [11.5, 7.5, 1.6]]  # the box that they are drawn from: its lowest corner, its highest
  reflection_loss_db: [30, 7, 6, 8, 9, 10]  # the walls at x = 0 and size, at y = 0 and size, the floor, the ceiling
  blockers:
    - [[4, 2, 0], [4.5, 2.5, 3.5]]
    - [[7.5, 5, 0], [8, 5.5, 3.5]]
    - [[8.5, 1, 0], [9.1, 3, 1.9]]
  order: 2  # most reflections on a path
  paths: 8  # the strongest are kept
