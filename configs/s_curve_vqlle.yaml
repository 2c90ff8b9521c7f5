# Variational locally linear embedding, which finds one coordinate after another.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.VariationalTask
  init_args:
    steps_per_epoch: 2
    solver:
      class_path: qgnn.nn.VQLLE
      init_args:
        n_components: 2
        n_neighbors: 10
        design: vqe
data:
  class_path: qgnn.data.UnlabelledDataModule
  init_args:
    dataset: s_curve
    num_points: 256
trainer:
  max_epochs: 50
  monitor: residual
