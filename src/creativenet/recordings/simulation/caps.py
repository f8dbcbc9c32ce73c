"""The papers' electrode sets."""


def _names(rows: str) -> tuple[str, ...]:
    return tuple(rows.split())


SHEMYAKINA_31 = _names(
    "Fp1 Fpz Fp2 F7 F3 Fz F4 F8 FT7 FC3 FCz FC4 FT8 T3 C3 Cz C4 T4 "
    "TP7 CP3 CPz CP4 TP8 T5 P3 Pz P4 T6 O1 Oz O2"
)
# The paper's FC9 and FC10 are FT9 and FT10 in the 10-10 system.
CHUNG_31 = _names(
    "Fp1 Fpz Fp2 F7 F3 Fz F4 F8 FT9 FC5 FC1 FC2 FC6 FT10 T7 C3 Cz C4 T8 "
    "CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 O1 Oz O2"
)
# Sasaki and Babiloni give the number of electrodes but not their names.
TEN_TEN_64 = _names(
    "Fp1 Fpz Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 "
    "T7 C5 C3 C1 Cz C2 C4 C6 T8 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 P9 P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 "
    "PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz"
)
TEN_TEN_30 = _names(
    "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2"
)
