# A linear layer and a ReLU, then one circuit. The circuit applies a trainable graph filter, which
# is a polynomial of degree eight in the adjacency, and the ring ansatz.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.03
    weight_decay: 0.0005
    consistency: 1.0
    temperature: 0.5
    confidence: 0.6
    warmup_epochs: 150
    filter_lr: 0.0003
    schedule: cosine
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 31
        dropout: 0.5
        input_dropout: 0.6
        node_dropout: 0.5
        layers:
          - linear
          - powers: [0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111]
            train_powers: true
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 400
  monitor: val_loss
