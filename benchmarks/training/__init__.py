"""Whole trainings on real data, beside the losses that people use now."""
