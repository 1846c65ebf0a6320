#!/bin/bash
#SBATCH --array=0-49
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
# Submit it again to finish whatever a failed task left.
thzjrc-generate out=data/million channels=100 scenes=10000 workers="$SLURM_CPUS_PER_TASK" \
    task_index="$SLURM_ARRAY_TASK_ID" task_count="$SLURM_ARRAY_TASK_COUNT"
