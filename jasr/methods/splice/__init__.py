"""SPLICE and noise-adaptive training (Deng et al., 2001): the stage `splice`, and banks for trained models."""

from jasr.methods.splice.bank import Bank, BankSettings, train_bank, with_bank
from jasr.methods.splice.baselines import SpectralSubtraction, train_fcdcn
from jasr.methods.splice.fitting import add_bank
from jasr.methods.splice.joint_training import train_jointly
from jasr.methods.splice.noise_training import clustered, retrained, with_noise
from jasr.methods.splice.stage import Splice, noises_of

__all__ = ["Bank", "BankSettings", "SpectralSubtraction", "Splice", "add_bank", "clustered", "noises_of"]
__all__ += ["retrained", "train_bank", "train_fcdcn", "train_jointly", "with_bank", "with_noise"]
