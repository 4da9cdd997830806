"""All that is special to each study design. `base.StudyDesign` gives a design everything else."""
