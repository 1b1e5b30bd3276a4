from .detection import Detection, detect

__all__ = ["Detection", "detect"]
