# A quantum classifier on a variational eigenmap. An embedding_lr above zero trains both together.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.EmbeddingClassifier
  init_args:
    lr: 0.05
    embedding_lr: 0.0
    embedding:
      class_path: qgnn.nn.VariationalEigenmap
      init_args:
        n_components: 4
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: planted
trainer:
  max_epochs: 100
  monitor: val_loss
