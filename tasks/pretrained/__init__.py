"""Pretrained models from the Hugging Face Hub or a folder, with their preprocessing and pooling."""
