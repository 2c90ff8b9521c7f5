seed_everything: 0
trainer:
  name: digits_qgcn
  max_epochs: 12
model:
  class_path: qgnn.training.NodeClassifier
  init_args:
    network:
      class_path: qgnn.nn.QGCN
      init_args:
        hidden_channels: 15
        layers:
        - classical
        - kind: quantum
          blocks: 10
          reference: 1.0
        dropout: 0.5
        node_dropout: 0.0
    lr: 0.01
    weight_decay: 0.0005
    consistency: 0.0
    temperature: 0.5
    warmup_epochs: 100
data:
  class_path: qgnn.data.NodeDataModule
  init_args:
    dataset: karate
    normalize_features: false
    sparse_features: false
    val_share: 0.2
    test_share: 0.2
    split_seed: 0
    hops: 2
format_version: 1
