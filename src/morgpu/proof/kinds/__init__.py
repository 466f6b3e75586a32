"""What brings other kinds of model to an ordinary one."""
