#!/bin/bash
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue
# One task for each GPU. A requeued job goes on from its last checkpoint.
srun thzjrc-train model=deepbf_paper data.path=data/million out=runs/cnn resume=true \
    trainer=gpu trainer.devices=4 trainer.num_nodes=2
