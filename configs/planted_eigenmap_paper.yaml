# The eigenmap of Thabet and Hullo: one circuit with 21 angles. That is too few to represent the
# eigenvectors, so the fit does not converge.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.VariationalTask
  init_args:
    steps_per_epoch: 300
    solver:
      class_path: qgnn.nn.VariationalEigenmap
      init_args:
        n_components: 4
        normalization: null
        ansatz: thabet-hullo
        threshold: 0.1
        drop_first: false
data:
  class_path: qgnn.data.UnlabelledDataModule
  init_args:
    dataset: planted
trainer:
  max_epochs: 3
  monitor: residual
