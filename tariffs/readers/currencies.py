"""Currencies and their small coins, as price headers spell them. All words are in lower case."""

# Units to a euro, rounded: only the order of magnitude is used, to spot a price in the wrong unit.
ROUGHLY_PER_EURO: dict[str, float] = {
    code: per_euro
    for per_euro, codes in (
        (0.4, "BHD KWD OMR"),
        (1, "CHF EUR GBP JOD USD"),
        (2, "AUD AZN BAM BGN CAD NZD SGD"),
        (4, "AED GEL ILS MYR PEN PLN QAR RON SAR TND"),
        (10, "BOB BRL CNY DKK GTQ HKD HRK MAD NOK SEK"),
        (20, "BWP CZK GHS MDL MXN NAD ZAR ZMW"),
        (50, "DOP EGP MKD MUR PHP THB TRY TWD UAH UYU"),
        (130, "ALL BDT DZD ETB INR ISK JMD JPY KES NPR RSD RUB"),
        (400, "AMD CRC HUF KZT LKR PKR XAF XOF"),
        (1500, "ARS CLP IQD KRW NGN RWF"),
        (4000, "COP MNT PYG TZS UGX"),
        (20_000, "IDR UZS VND"),
    )
    for code in codes.split()
}


def _by_word(groups: dict[str | None, str]) -> dict[str, str | None]:
    return {word: code for code, words in groups.items() for word in words.split()}


# None stands for a word that several currencies share, or that a tariff file may spell its own way.
WHOLE = _by_word(
    {
        "EUR": "€ euro euros eura evro",
        "GBP": "£ pound pounds sterling",
        "PLN": "zł zl zloty złoty",
        "CZK": "kč kc",
        "HUF": "ft forint",
        "INR": "₹",
        "KRW": "₩",
        "TRY": "₺ tl",
        "NOK": "nkr",
        "DKK": "dkr",
        "SEK": "skr",
        None: "$ ¥ dollar dollars kr krone kroner kronor krona fr sfr franc francs franken r rand "
        "rs rupee rupees rupiah rm yen yuan rmb 円 元 lei leu lv лв kn peso pesos reais currency "
        "грн ₴ ₽",
    }
)
HUNDREDTHS = _by_word(
    {
        "GBP": "p pence penny pennies gbx ppkwh",
        "EUR": "eurocent eurocents eurocenten euroct ceur ceuro eurc euc cteur eurct",
        "USD": "usc",
        "ZAR": "zac",
        "PLN": "gr grosz grosze groszy",
        "CZK": "hal haléř haléře haléřů haler",
        "HUF": "fillér filler",
        "INR": "paise paisa",
        "RON": "bani",
        "TRY": "kuruş kurus krş krs",
        "ILS": "agorot agora",
        None: "c ¢ ct cts cnt cent cents centen centime centimes cme centimo centimos céntimo "
        "céntimos cént cêntimo cêntimos cèntims centavo centavos ctvs centesimo centesimi "
        "centai centi centů centov centy snt sent senti sentti senttiä øre öre ore oere aurar "
        "rp rappen sen satang halala halalas kobo стотинки ст коп λεπτά",
    }
)
THOUSANDTHS = _by_word({None: "mill mills millime millimes baisa"})
# The currency to judge a price by, where its coin is all that is known.
USUAL_CURRENCY = {"øre": "NOK", "öre": "SEK", "ore": "NOK", "oere": "NOK", "sen": "MYR"}
