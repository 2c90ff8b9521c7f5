# Two quantum layers in one circuit, on 12 node and 11 feature qubits, with no classical weight.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.1
    weight_decay: 0.0
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 16
        input_dropout: 0.6
        layers:
          - {ansatz: multiplexed, blocks: 2, readout: amplitude}
          - {blocks: 10, readout: probability}
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 200
