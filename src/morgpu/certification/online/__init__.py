"""The step for each sample: products, the interval beside its kernel, screening, and Dask."""
