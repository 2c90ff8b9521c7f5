# The hybrid model, trained so that few shots suffice: test it with --shots 1e5. A small reference
# amplitude leaves most shots to the features. The loss -log p and a consistency term concentrate
# each node's probability on one outcome.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.015
    weight_decay: 0.005
    consistency: 2.0
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 15
        dropout: 0.2
        input_dropout: 0.5
        node_dropout: 0.5
        layers:
          - classical
          - {kind: quantum, blocks: 10, reference: 0.02, readout: log-probability}
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: cora
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 300
  monitor: val_loss
