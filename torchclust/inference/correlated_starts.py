def choose_n_factors(sample, n_clusters): return 3
def correlated_partitions(model, rows, found, generator): return found
