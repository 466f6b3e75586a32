"""Time integrators. They know arrays and pencils, and no Gramian."""
