"""The functions that `imuq` exports. Like the commands, each is a thin call of the pipeline."""
