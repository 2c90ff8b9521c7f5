# A classical layer, then a quantum one on 4 qubits. Their 16 amplitudes hold 15 features and a
# constant reference, which lets a measurement see the features' signs.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.03
    weight_decay: 0.001
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 15
        dropout: 0.7
        layers:
          - classical
          - {kind: quantum, blocks: 10, reference: 1.0}
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 300
