"""Uses a trained run: predictions, embeddings, scores and explanations."""
