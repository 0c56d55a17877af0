"""Records of each exciter, which between them take every branch of its function."""

CURVE = [3.0, 0.09, 4.0, 0.35]
NO_CURVE = [0, 0, 0, 0]

# TR KA TA TB TC VRMAX VRMIN KE TE KF TF1 SWITCH E1 SE1 E2 SE2
TYPE_DC = [
    [0.03, 60, 0.06, 0.8, 0.3, 5.5, -4.5, 1, 0.45, 0.05, 0.9, 0, *CURVE],
    [0, 45, 0.08, 0, 0, 0, 0, 0, 0.4, 0.07, 1.1, 0, *CURVE],
    [0.02, 50, 0, 0, 0, 0, 0, 1, 0.5, 0, 0, 0, *CURVE],
    [0, 30, 0.1, 0, 0, 1.2, -1.1, -0.05, 0.35, 0.08, 1, 0, *NO_CURVE],
]

SAMPLES = {
    # TA/TB TB K TE EMIN EMAX
    "SEXS": [[0.2, 8, 120, 0.06, -1, 4.5], [1, 0, 40, 0, 0, 5]],
    # TA/TB TB K TE EMIN EMAX CSWITCH rc/rfd
    "SCRX": [[0.15, 6, 150, 0.04, -3, 5, 0, 8], [0.3, 4, 90, 0, -2, 4, 1, 0]],
    # TR KA TA VRMAX VRMIN KE TE KF TF SWITCH E1 SE1 E2 SE2
    "IEEET1": [
        [0.03, 80, 0.05, 6, -5, 1, 0.6, 0.04, 0.8, 0, *CURVE],
        [0, 30, 0.15, 1.1, -1, 0, 0.5, 0.09, 0.7, 0, *CURVE],
        [0, 40, 0, 0, 0, -0.06, 0.45, 0.06, 1, 0, *CURVE],
        [0.02, 50, 0.05, 5, -3, 1, 0, 0, 0, 0, 3, 0, 4, 0.3],
    ],
    # TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 E1 SE1 E2 SE2
    "IEEET2": [
        [0.03, 150, 0.06, 6.5, -6, 1, 0.6, 0.03, 0.9, 0.5, *CURVE],
        [0, 60, 0, 0, 0, 0, 0.5, 0.02, 0, 0.7, *CURVE],
    ],
    "IEEEX1": TYPE_DC,
    "EXDC2": TYPE_DC,
    "ESDC1A": TYPE_DC,
    "ESDC2A": TYPE_DC,
    # TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE E1 SE1 E2 SE2
    "EXAC1": [
        [0.02, 0.6, 0.3, 250, 0.04, 7, -6, 0.7, 0.03, 0.9, 0.18, 0.4, 1, *CURVE],
        [0, 0, 0, 120, 0, 9, -7, 0.5, 0.02, 1, 0.9, 0.3, 1, *NO_CURVE],
        [0, 0, 0, 60, 0.05, 6, -5, 0.6, 0, 0, 0, 0, 1, *CURVE],
    ],
    # TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE E1 SE1 E2 SE2 VRMAX VRMIN
    "ESAC1A": [
        [0.02, 0.5, 0.2, 300, 0.03, 12, -12, 0.75, 0.025, 1.1, 0.22, 0.35, 1, *CURVE, 6.5, -5.5],
        [0, 0, 0, 150, 0.05, 6, -4, 0.6, 0.03, 0.9, 0, 0, 1, *NO_CURVE, 9, -9],
    ],
    # TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE KL KH KF TF KC KD KE VLR E1 SE1 E2 SE2
    "EXAC2": [
        [0.02, 1, 0.6, 200, 0.04, 9, -8, 6, 20, -18, 0.7, 4, 0.8, 0.03, 1, 0.2, 0.4, 1, 7, *CURVE],
        [0, 0, 0, 150, 0.05, 7, -6, 1, 15, -15, 0.9, 0, 0, 0.04, 1.2, 0, 0, 1, 0, *NO_CURVE],
    ],
    # TR KA TA TK TB TC VAMAX VAMIN VRMAX VRMIN TE VFELIM KH VHMAX TH TJ KC KD KE E1 SE1 E2 SE2
    "ESAC6A": [
        [
            0.02,
            400,
            12,
            2,
            0.2,
            0.7,
            18,
            -15,
            14,
            -12,
            0.9,
            6,
            8,
            9,
            0.1,
            0.03,
            0.17,
            0.6,
            1,
            *CURVE,
        ],
        [0, 250, 6, 1.5, 0.1, 0, 8, -7, 9, -9, 0.6, 0, 0, 0, 0, 0, 0, 0, 1, *NO_CURVE],
        [0, 200, 5, 1, 0, 0, 10, -8, 9, -9, 0.7, 1.5, 2, 4, 0, 0, 0.1, 0.3, 1, *CURVE],
    ],
    # TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF
    "EXST1": [
        [0.02, 0.2, -0.15, 1.2, 6, 180, 0.04, 5.5, -4, 0.08, 0.01, 0.9],
        [0, 0.1, -0.1, 1, 4, 160, 0, 5, -2, 0, 0.02, 1.2],
        [0.03, 9, -9, 0, 0, 90, 0, 6, -5, 0.1, 0, 0],
    ],
    # UEL VOS TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR
    "ESST1A": [
        [1, 1, 0.02, 0.2, -0.2, 1, 5, 0.3, 0.2, 210, 0.03, 7, -6, 6, -5, 0.06, 0.01, 1, 3.5, 3],
        [2, 2, 0, 0.15, -0.1, 1.5, 6, 0, 0, 240, 0, 6, -3, 6.5, -5, 0, 0.015, 0.8, 2, 1.8],
        [1, 1, 0, 9, -9, 0, 0, 0, 0, 100, 0.05, 9, -9, 5, -4, 0.1, 0, 0, 0, 0],
    ],
    # TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM VMMAX VMMIN
    "ESST3A": [
        [0.02, 0.2, -0.2, 6, 1, 7, 160, 0.03, 7, -6, 1, 5, 1.2, 6, 0.3, 0.08, 4.5, 15, 0.5, 1, 0],
        [0, 0.25, -0.15, 4, 0, 0, 30, 0, 9, -9, 0.9, 6, 0, 8, 0, 0, 3.5, 0, 0, 1, -0.5],
    ],
    # TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP
    "ESST4B": [
        [0.02, 5, 4, 1, -0.85, 0.03, 1, 0, 99, -99, 0, 6.2, 0, 7.5, 0.1, 0, 0],
        [0, 12, 8, 2, -1.5, 0.04, 0.6, 3, 1, -0.8, 0.25, 5.5, 1.5, 6.5, 0.15, 0.1, -12],
        [0, 20, 0, 1, -0.9, 0, 0, 0, 0.9, -0.7, 0, 6, 0, 5.8, 0, 0.12, 0],
        [0.02, 6, 3, 1.2, -1, 0, 0, 6, 1, -0.8, 0.2, 6, 0, 9, 0.1, 0, 0],
    ],
    # TR KA TA1 VR1 VR2 TA2 TA3 TA4 VRMAX VRMIN KF TF1 TF2 EFDMAX EFDMIN KE TE E1 SE1 E2 SE2
    # KP KI KC
    "EXPIC1": [
        [0, 4, 1.2, 1, -0.8, 0, 0, 0, 1, -0.8, 0, 0, 0, 5, 0, 0, 0, *NO_CURVE, 6, 0, 0.09],
        [0.02, 25, 1, 7, -6, 0.05, 0.2, 0.1, 6, -5, 0.02, 0.8, 0.1, 9, -9, 1, 0.4, *CURVE, 0, 0, 0],
        [0, 5, 0.8, 1, -1, 0.1, 0.05, 0, 2, -2, 0.05, 1, 0, 6, -3, 0, 0, *NO_CURVE, 5, 1.4, 0.2],
    ],
}
