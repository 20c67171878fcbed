# psfprep BIDS_DIR OUTPUT_DIR participant --use-plugin slurm_plugin.yml -w SHARED_WORK_DIR
# Each step becomes a job that asks for its own cores and memory. Add your partition and account.
plugin: SLURM
plugin_args:
  sbatch_args: --time=1:00:00
  max_jobs: 50
