"""Ready samples. Each shows its signal on Q = (q, q, 3), q from 0 to 2, between 2 and 12.4 meV."""

from .models import AcousticPhonon, Antiferromagnet, Continuum, CrystalField, Ferromagnet, OpticPhonon
from .sample import Sample

SAMPLES: dict[str, Sample] = {
    # After SnTe, the log-GP paper's sample: face-centred, with a soft optic branch above the acoustic one.
    "phonon": Sample(
        AcousticPhonon(top=5.5, strength=1.2, width=0.25, lattice="fcc")
        + OpticPhonon(centre=5.0, boundary=11.5, strength=1.8, width=0.4, lattice="fcc"),
        temperature=100.0,
        background=0.5,
    ),
    "acoustic": Sample(AcousticPhonon(top=12.0)),
    "optic": Sample(OpticPhonon()),
    "ferromagnet": Sample(Ferromagnet(gap=2.5)),
    "antiferromagnet": Sample(Antiferromagnet()),
    "crystal_field": Sample(CrystalField()),
    "continuum": Sample(Continuum()),
}
