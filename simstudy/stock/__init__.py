"""The data of one assessment, in memory."""
