"""The bridge to Stable-Baselines3. It needs the extra: ``pip install "sparsegain[sb3]"``."""

try:
    from sparsegain.agents.sb3.adapter import VecEnvAdapter
    from sparsegain.agents.sb3.agent import SB3Agent
    from sparsegain.agents.sb3.callback import SparsityCallback
    from sparsegain.agents.sb3.gain import read_gain
    from sparsegain.agents.sb3.policy import LinearPolicy, LinearSACPolicy
except ModuleNotFoundError as error:
    if str(error.name).partition(".")[0] not in ("stable_baselines3", "torch"):
        raise
    raise ModuleNotFoundError(
        'sparsegain.agents.sb3 needs Stable-Baselines3: pip install "sparsegain[sb3]"',
        name=error.name,
    ) from None

__all__ = [
    "LinearPolicy",
    "LinearSACPolicy",
    "SB3Agent",
    "SparsityCallback",
    "VecEnvAdapter",
    "read_gain",
]
