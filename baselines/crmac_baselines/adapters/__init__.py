"""Other people's models, envs and wrappers."""
