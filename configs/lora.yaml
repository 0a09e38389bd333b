# After `mixture-pretrained`: trains LoRA adapters on the frozen model. It needs the `pretrained` extra.
kind: option
after_task: true  # so that `sharded` can override the exact Hessian-vector products
model:
  init_args:
    lora: {rank: 8}
    solver:
      init_args:
        lower_lr: 1.0e-3
        large_batch: 11
        projection: {products: exact}
