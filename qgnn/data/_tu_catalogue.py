"""The names of TUDataset's data sets. Only these go into a download address unasked."""

_CELL_LINES = "MCF-7 MOLT-4 NCI-H23 OVCAR-8 P388 PC-3 SF-295 SN12C SW-620 UACC257 Yeast"
_TOX21_ASSAYS = "AhR AR AR-LBD ARE aromatase ATAD5 ER ER-LBD HSE MMP p53 PPAR-gamma"
_CONTACT_NETWORKS = "dblp facebook highschool infectious mit tumblr"
_OTHERS = """
    AIDS BZR BZR_MD COX2 COX2_MD DHFR DHFR_MD ER_MD FRANKENSTEIN MUTAG Mutagenicity NCI1 NCI109
    PTC_FM PTC_FR PTC_MM PTC_MR QM9 ZINC_full ZINC_test ZINC_train ZINC_val alchemy_full
    aspirin benzene ethanol malonaldehyde naphthalene salicylic_acid toluene uracil
    DD ENZYMES KKI OHSU PROTEINS PROTEINS_full Peking_1
    COIL-DEL COIL-RAG Cuneiform FIRSTMM_DB Fingerprint Letter-high Letter-low Letter-med
    MSRC_9 MSRC_21 MSRC_21C
    COLLAB DBLP_v1 IMDB-BINARY IMDB-MULTI REDDIT-BINARY REDDIT-MULTI-5K REDDIT-MULTI-12K
    TWITTER-Real-Graph-Partial deezer_ego_nets github_stargazers reddit_threads twitch_egos
    COLORS-3 SYNTHETIC SYNTHETICnew Synthie TRIANGLES
"""

NAMES = (
    *_OTHERS.split(),
    *(line + hydrogens for line in _CELL_LINES.split() for hydrogens in ("", "H")),
    *(f"{network}_ct{task}" for network in _CONTACT_NETWORKS.split() for task in (1, 2)),
    *(
        f"Tox21_{assay}_{part}"
        for assay in _TOX21_ASSAYS.split()
        for part in ("training", "testing", "evaluation")
    ),
)
