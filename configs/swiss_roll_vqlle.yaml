# Variational locally linear embedding, which trains all coordinates as one state.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.VariationalTask
  init_args:
    steps_per_epoch: 5
    solver:
      class_path: qgnn.nn.VQLLE
      init_args:
        n_components: 2
        n_neighbors: 10
        design: end-to-end
data:
  class_path: qgnn.data.UnlabelledDataModule
  init_args:
    dataset: swiss_roll
    num_points: 256
trainer:
  max_epochs: 50
  monitor: residual
