"""The errors that users can catch."""


class EpocError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class UnreachableTargetError(EpocError):
    """The solver found no pulse that performs a unitary as accurately as was asked."""
