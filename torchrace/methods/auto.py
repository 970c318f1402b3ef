from torchrace.methods.etki import Etki as Auto
