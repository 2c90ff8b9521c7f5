# Quantum spectral clustering with the settings of Li et al.: mutual nearest neighbours, the
# Laplacian D - A, and their number of Grover iterations.
format_version: 1
seed_everything: 0
model:
  class_path: qgnn.training.ClusteringTask
  init_args:
    clusterer:
      class_path: qgnn.nn.QSC
      init_args:
        n_clusters: 2
        n_neighbors: 8
        mutual: true
        normalization: null
        amplification: paper
data:
  class_path: qgnn.data.UnlabelledDataModule
  init_args:
    dataset: moons
    num_points: 256
trainer:
  monitor: objective
