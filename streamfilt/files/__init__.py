"""Audio files and pipes: their containers, one job, and batches."""
