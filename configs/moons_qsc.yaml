# Quantum spectral clustering of two half-moons. Quantum counting finds the number of clusters.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.ClusteringTask
  init_args:
    clusterer:
      class_path: qgnn.nn.QSC
      init_args:
        n_neighbors: 10
data:
  class_path: qgnn.data.UnlabelledDataModule
  init_args:
    dataset: moons
    num_points: 256
trainer:
  monitor: objective
