# A variational eigenmap: eight Laplacian eigenvectors of Cora's largest connected component.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.VariationalTask
  init_args:
    steps_per_epoch: 200
    solver:
      class_path: qgnn.nn.VariationalEigenmap
      init_args:
        n_components: 8
data:
  class_path: qgnn.data.UnlabelledDataModule
  init_args:
    dataset: cora
    largest_component: true
trainer:
  max_epochs: 50
  monitor: residual
