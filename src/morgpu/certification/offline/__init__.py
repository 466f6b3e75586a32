"""The step for each pair of models: what a certifier holds, and its file."""
