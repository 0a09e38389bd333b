# wandb sweep scripts/sweep.yaml, then wandb agent SWEEP. Each trial gets its own folder under runs/.
method: bayes
metric: {name: val/accuracy, goal: maximize}
command: [bilevel-lightning, fit, --config, glyphs, --config, wandb, "${args}"]
parameters:
  model.solver.upper_lr: {distribution: log_uniform_values, min: 0.001, max: 0.03}
  model.solver.momentum: {values: [0.0, 0.5, 0.9]}
  model.solver.period: {values: [1, 4, 16]}
  model.method.penalty: {distribution: log_uniform_values, min: 0.2, max: 5.0}
  data.train_ways: {values: [10, 20, 40]}
