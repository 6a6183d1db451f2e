"""SPLICE and noise-adaptive training (Deng et al., 2001): the stage `splice`, and banks for trained models."""

from jasr.methods.splice.baselines import train_fcdcn
from jasr.methods.splice.fitting import add_bank
from jasr.methods.splice.joint_training import train_jointly
from jasr.methods.splice.noise_training import clustered, retrained
from jasr.methods.splice.stage import Splice

__all__ = ["Splice", "add_bank", "clustered", "retrained", "train_fcdcn", "train_jointly"]
