# The four largest eigenvalues of the karate club's adjacency.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.VariationalTask
  init_args:
    steps_per_epoch: 10
    solver:
      class_path: qgnn.nn.GraphVQE
      init_args:
        k: 4
        which: largest
data:
  class_path: qgnn.data.UnlabelledDataModule
  init_args:
    dataset: karate
trainer:
  max_epochs: 100
  monitor: residual
