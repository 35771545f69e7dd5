"""What the library costs on a CUDA device."""
