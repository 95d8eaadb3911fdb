"""From a config's `training` section to the arguments of `learning.train`."""
