seed_everything: 0
model:
  particles: 500
  batch_size: 128
trainer:
  accelerator: cpu
  devices: 2
  strategy: ddp
  max_epochs: 20
  log_every_n_steps: 4
  default_root_dir: outputs
  callbacks:
    - class_path: flowlayers.ParticleFlow
      init_args:
        particles: particles
        estimator:
          class_path: flowlayers.LocalLinear
          init_args:
            divergence: backward_kl
