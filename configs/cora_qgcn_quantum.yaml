# Two quantum layers in one circuit, on 12 node qubits and 11 feature qubits, with no classical
# weights.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    angle_lr: [0.1, 0.03]
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 16
        input_dropout: 0.8
        layers:
          - {ansatz: multiplexed, blocks: 2, readout: amplitude, reference: 0.1}
          - {blocks: 10, readout: probability}
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 300
