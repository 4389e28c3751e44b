/** Escapes control and formatting characters, so that outside text cannot steer a terminal or forge a line. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Noncharacter_Code_Point}]/gu, (character) => {
    return `\\u{${(character.codePointAt(0) ?? 0).toString(16)}}`;
  });
}

/** As `printable`, but keeps the line ends, which must come from this program. */
export function printableLines(text: string): string {
  return text.split('\n').map(printable).join('\n');
}

/**
 * As `printable`, for JSON text, in which only the first 32 characters are escaped already. The value is
 * unchanged.
 */
export function printableJson(json: string): string {
  return json.replace(/[\x7f-\x9f\p{Cf}\p{Zl}\p{Zp}]/gu, (character) =>
    character.replace(/[^]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`),
  );
}
