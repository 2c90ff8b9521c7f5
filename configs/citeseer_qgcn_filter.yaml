# cora_qgcn_filter for CiteSeer, with a stronger weight decay and a larger reference amplitude.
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
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 31
        dropout: 0.1
        input_dropout: 0.5
        node_dropout: 0.5
        layers:
          - linear
          - powers: [0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111, 0.111]
            train_powers: true
            reference: 2.0
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: citeseer
    normalize_features: true
    sparse_features: true
trainer:
  max_epochs: 400
  monitor: val_loss
