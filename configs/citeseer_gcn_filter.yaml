# The classical counterpart of citeseer_qgcn_filter: the same filter and training settings, with a
# weight matrix in place of the circuit.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    lr: 0.03
    weight_decay: 0.0015
    consistency: 2.0
    temperature: 0.3
    warmup_epochs: 150
    filter_lr: 0.0003
    schedule: cosine
    network:
      class_path: qgnn.baselines.PolynomialGCN
      init_args:
        hidden_channels: 31
        dropout: 0.1
        input_dropout: 0.5
        node_dropout: 0.5
        filter_first: false
        powers: [0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111]
        train_powers: true
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: citeseer
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 400
  monitor: val_loss
