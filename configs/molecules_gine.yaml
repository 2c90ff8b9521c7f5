# The classical baseline for molecules_quantum.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.GraphPredictor
  init_args:
    lr: 0.003
    schedule: cosine
    pooling: null
    network:
      class_path: qgnn.baselines.GINE
      init_args:
        layers: 3
        width: 64
data:
  class_path: qgnn.data.GraphDataModule
  init_args:
    dataset: MUTAG
    batch_size: 64
    standardize_features: true
trainer:
  max_epochs: 60
