"""Late departures from New York in 2013: as one series, and then as a three-way tensor."""

from pathlib import Path

import countmodels as cm
import countmodels.formula.api as cmf

OUTPUT_DIRECTORY = Path("example-output")
OUTPUT_DIRECTORY.mkdir(exist_ok=True)

days = cm.datasets.load_flights_daily()
past = days[:-14]
future = days[-14:]
results = cm.auto_fit(
    "late ~ np.log1p(precip) + visibility", past, time="date", exposure="scheduled"
)
forecast = results.get_forecast(14, exog=future)

print(results.summary(), end="\n\n")
print(results.rate_ratios().round(2), end="\n\n")
print(forecast.summary_frame().round(1), end="\n\n")
print(results.test_serial_correlation().summary(), end="\n\n")

forecast.plot().savefig(OUTPUT_DIRECTORY / "forecast.png")
results.plot_components().savefig(OUTPUT_DIRECTORY / "components.png")
results.plot_diagnostics().savefig(OUTPUT_DIRECTORY / "diagnostics.png")

flights = cm.datasets.load_flights()
tensor = cmf.tensor_ingarch(
    "late ~ np.log1p(precip) + visibility",
    flights[flights["date"] <= past["date"].max()],
    time="date",
    modes=["airport", "carrier", "part"],
    exposure="scheduled",
    link="log",
    family="negbin",
    copula="tensor_equicorrelation",
).fit()
by_airport = tensor.get_forecast(7, exog=flights).total(["carrier", "part"])

print(tensor.summary(), end="\n\n")
print(by_airport.summary_frame().round(1).head(6), end="\n\n")
print(tensor.test_causality(mode="airport").summary(), end="\n\n")

by_airport.plot().savefig(OUTPUT_DIRECTORY / "airports.png")
tensor.plot_effects().savefig(OUTPUT_DIRECTORY / "spillovers.png")
tensor.plot_correlation().savefig(OUTPUT_DIRECTORY / "correlation.png")
print(f"The plots are in {OUTPUT_DIRECTORY}/.")
