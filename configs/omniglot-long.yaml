# Omniglot trained to the published accuracy. It validates and tests at 20-way 1-shot.
base: omniglot
data:
  init_args:
    ways: 20
    train_ways: 60
    train_queries: 1
    distortion: {degrees: 10, stretch: 0.1, shift: 0.07}
    val_episodes: 100
trainer:
  max_steps: 10000
  val_check_interval: 1000
  log_every_n_steps: 50
