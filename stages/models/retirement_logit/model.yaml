name: retirement_logit
description: Retirement with taste shocks
base: retirement
calibration: {scale: 0.1}
taste_shocks: {labour_mkt_decision: scale}
