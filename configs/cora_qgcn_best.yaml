# One circuit with no classical weights. It applies a graph filter, which is a polynomial of degree
# eight in the adjacency, and two ansätze.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    angle_lr: [0.075, 0.03]
    consistency: 6.0
    temperature: 0.3
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 16
        input_dropout: 0.7
        node_dropout: 0.5
        layers:
          - ansatz: multiplexed
            blocks: 2
            readout: amplitude
            reference: 0.02
            powers: [0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111]
          - {blocks: 10, powers: [1.0], readout: probability}
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 300
  monitor: val_loss
